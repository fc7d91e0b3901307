"""Coverage-guided fuzzing of the VNN-LIB reader: anything but a clean refusal is a fault. Needs atheris.

python tests/long/fuzz_vnnlib.py -max_total_time=600 -timeout=10
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["distbab"]):
    from distbab.formats.files import decode
    from distbab.formats.vnnlib.flattening import flattened
    from distbab.formats.vnnlib.reader import parse_query
    from distbab.problem.errors import InputError, InputWarning

DECLARED = "(declare-const X_0 Real)\n(declare-const X_1 Real)\n(declare-fun Y_0 () Real)\n"
SEEDS = [
    f"{DECLARED}(assert (<= X_0 1))(assert (>= X_0 -1e-3))(assert (= X_1 (/ 1 3)))"
    "(assert (or (> Y_0 0) (not (distinct Y_0 X_0))))",
    f"{DECLARED}(assert (and (>= X_0 0) (>= X_1 0) (< (+ X_0 (* 2 X_1)) (- 3 1)))) ; c\n"
    "(assert (=> true (!= Y_0 .5)))(check-sat)",
    "(vnnlib-version <2.0>)(declare-network n (declare-input X float32 [1, 2]) (declare-output Y real []))"
    "(assert (<= 0 X[0,0] X[0,1] 1))(assert (== Y 1))",
    '(declare-network f (declare-input X real [2]) (declare-hidden H real [] "h") (declare-output Y real []))'
    "(declare-network g (equal-to f) (declare-input U real []) (declare-output V real []))(assert (== U X[0]))"
    "(assert (< (+ (* X[0] U) (* 2 (- X[1] 1) X[1])) 1))(assert (or (!= (* H V Y) 0) (> V Y)))",
]
WORDS = "assert and or not => distinct true false declare-const declare-network declare-input equal-to "
WORDS += "X_0 X_1 Y_0 X[0,1] 1e308 1e-320 (* (+ (- (/ <="


def read(content):
    try:
        flattened(parse_query(decode(content)))
    except InputError:
        return


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", InputWarning)
    with tempfile.TemporaryDirectory() as folder:
        (corpus := Path(folder, "corpus")).mkdir()
        for number, seed in enumerate(SEEDS):
            (corpus / str(number)).write_text(seed)
        Path(folder, "words").write_text("".join(f'"{word} "\n' for word in WORDS.split()))
        atheris.Setup([*sys.argv, f"-dict={folder}/words", str(corpus)], read)
        atheris.Fuzz()
