"""One call of `fit`: the settings checked, the data opened, the memory planned, and the parts composed."""
