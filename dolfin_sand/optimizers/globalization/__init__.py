"""The parts that decide how much of a step to take. They may import what optimizers may."""
