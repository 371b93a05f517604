"""The data, the model and the problem of one fit."""
