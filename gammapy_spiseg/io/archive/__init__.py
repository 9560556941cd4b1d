"""SPI's raw science windows, and the folders of binned ones that ``spiseg fetch`` makes."""
