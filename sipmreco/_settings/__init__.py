"""Loading, merging and checking the settings, and the plugins that they name."""
