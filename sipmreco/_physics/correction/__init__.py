"""From the released charge to photons."""
