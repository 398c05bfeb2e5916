"""Constants that change during a data set: their table, and the settings of each range."""
