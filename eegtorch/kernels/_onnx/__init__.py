"""The package in the operators that ONNX has: real tensors, products and no decomposition."""
