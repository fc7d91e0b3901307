"""ONNX files: `lowering` applies a rule to each node, and `comparison` holds the result against onnxruntime."""
