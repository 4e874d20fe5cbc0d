"""What the stages tell each other. Each record is allocated once and has one writer; NaN means unknown."""
