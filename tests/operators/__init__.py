"""Every ONNX operator with random attributes, judged by onnxruntime."""
