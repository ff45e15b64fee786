"""An ONNX file in, answers out. Nothing here imports torch."""
