"""The fitted model of a chip, stage by stage, and its simulator. No device, and no system."""
