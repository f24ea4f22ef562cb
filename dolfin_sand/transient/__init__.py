"""Problems in time: schemes, the horizon of steps, the all-at-once problem and the stepper."""
