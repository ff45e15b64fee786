"""A run in, one ONNX file out."""
