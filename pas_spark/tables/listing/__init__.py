"""Which files a path stands for. `selection.select` decides, whoever lists them and whoever reads them."""
