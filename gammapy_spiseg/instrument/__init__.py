"""SPI itself: attitude, mask, detectors and responses."""
