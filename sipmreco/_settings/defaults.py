"""The plugins that are used where the settings name none. Only here does the core know them."""

SOURCE = "root"
SENSOR = "custom"
CELL_MODEL = "circuit"
READOUT = "shunt"
STAGES = ("pedestal", "unfold", "correct")
CHARGE_STAGES = ("correct_charge",)
"""These take their place for bare charges."""
OPTIONAL_STAGES = ("details", "timing")
"""Switches in `[output]` add them. They give up their names to a plugin's stage."""
STAND_IN_SENSOR = "ideal"
"""For a dead channel, and for a calibration that was given no sensor."""
