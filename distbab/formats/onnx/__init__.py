"""ONNX files. Start at `reader`.

`lowering` walks the graph, and applies to each node its rule from one of the `*_rules` modules. The rules compute with
`tensor`, `curves` and `products`. `comparison` then holds the result against onnxruntime, node by node through `probe`.
"""
