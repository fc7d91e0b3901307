"""`distbab supports`, as the VNN-LIB 2.0 standard asks."""

from __future__ import annotations

from argparse import Namespace

CAPABILITIES = {
    "--onnx-opset-versions": ["8", "25"],
    # The proofs are about the real numbers, which the standard tells apart from each float type.
    "--onnx-element-types": ["real"],
    "--onnx-operators": [],
    "--vnnlib-versions": ["1.0", "2.0"],
    "--hidden-node-theories": ["NH", "H"],
    "--multiple-input-output-theories": ["SIO", "MIO"],
    "--multiple-network-theories": ["SNET", "MENET", "MINET", "MNET"],
    "--multiple-node-comparison-theories": ["SNC", "MNC"],
    "--arithmetic-complexity-theories": ["BND", "OUTC", "LIN", "POLY"],
    "--optimised-disjunctive-reasoning": ["false"],
    "--serialise-assignments": ["false"],
}


def supports(arguments: Namespace) -> int:
    from distbab.cli.output import say

    lines = CAPABILITIES[arguments.capability]
    if arguments.capability == "--onnx-operators":
        from distbab.formats.onnx.reader import supported_operators

        lines = supported_operators()
    say(*lines)
    return 0
