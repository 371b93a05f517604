"""Feature maps: the built-in ones, kernels, and any module as a frozen backbone."""
