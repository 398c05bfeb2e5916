"""What is read off the samples of a pulse: its outline, and when its edge crosses levels."""
