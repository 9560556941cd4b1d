"""The SPI dataset, its models and the simulator."""
