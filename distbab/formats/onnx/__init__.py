"""ONNX files: `reader` walks the graph, and `operators` has a rule for each operator."""
