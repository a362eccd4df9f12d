"""Elementary draws from random bits, and the drivers that run them over many samples."""
