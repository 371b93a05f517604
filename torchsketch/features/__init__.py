"""The built-in feature maps."""
