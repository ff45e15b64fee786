"""Score finished models on a user's images, alone or side by side. ONNX files need no torch."""
