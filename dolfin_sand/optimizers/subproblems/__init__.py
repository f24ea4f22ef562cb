"""The parts that find a direction from an iterate. They may import what optimizers may."""
