"""The schedules of the smoothing and of the penalty. They may import what optimizers may."""
