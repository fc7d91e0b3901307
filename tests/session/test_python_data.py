"""What people pass to the Python functions. The stand-ins refuse what PyTorch's own classes refuse."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from oracles import forward, random_layers

import distbab
from distbab import Property
from distbab.formats.sources import load_model
from distbab.plan.fingerprint import network_digest, property_digest
from distbab.session.samples import Samples

RNG = np.random.default_rng(0)
LAYERS, X = random_layers(RNG, [3, 8, 3], bias=0.05), RNG.uniform(-1, 1, (7, 3))
MODEL, Y = load_model(LAYERS), forward(LAYERS, X).argmax(1)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


class Tensor:
    def __init__(self, values, needs_gradient=True, device="cuda"):
        self._values, self._needs_gradient, self._device = np.asarray(values), needs_gradient, device
        self.shape, self.dtype = self._values.shape, "torch's own"

    def detach(self):
        return Tensor(self._values, False, self._device)

    def cpu(self):
        return Tensor(self._values, self._needs_gradient, "cpu")

    def numpy(self):
        if self._needs_gradient or self._device != "cpu":
            raise RuntimeError("it needs a gradient, or is on another device")
        return self._values

    def __array__(self, dtype=None, copy=None):
        return self.numpy()


class Dataset:
    """Like many, it does not end with an IndexError."""

    def __init__(self, item=lambda k: (Tensor(X[k]), int(Y[k]))):
        self.item, self.read = item, []

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        self.read.append(index)
        return self.item(index % len(X))


class Loader:
    batch_sampler = ()

    def __iter__(self):
        return ([Tensor(X[k : k + 3]), Tensor(Y[k : k + 3])] for k in range(0, len(X), 3))


FORMS = {
    "tensors": (Tensor(X), Tensor(Y)),
    "lists of tensors": ([*map(Tensor, X)], [*map(Tensor, Y)]),
    "NumPy's integers": (X, [np.uint8(label) for label in Y]),
    "objects": (X, np.array([np.int64(label) for label in Y], object)),
    "data set": Dataset(),
    "data set of dictionaries": Dataset(lambda k: {"pixels": Tensor(X[k]), "label": Tensor(Y[k])}),
    "loader": Loader(),
    "pairs": list(zip(X, Y, strict=True)),
    "dictionary": {"data": X, "target": Y, "DESCR": "as scikit-learn has it"},
    "frame": FRAME.assign(label=Y),
    "frame with the label first": pd.DataFrame(np.column_stack([Y, X])),
    "frame of nullable types": FRAME.assign(kind=Y).convert_dtypes(),
    "frame with categories": FRAME.assign(y=pd.Categorical(Y)).set_index(np.arange(7)[::-1]),
    "frame and series": (FRAME, pd.Series(Y)),
    "frame and one-hot frame": (FRAME, pd.DataFrame(np.eye(3, dtype=bool)[Y])),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_samples(form):
    samples = Samples(MODEL, FORMS[form], None, {})
    assert (samples.x == X).all() and (samples.labels == Y).all()


def test_two_pairs_are_not_taken_for_x_and_labels():
    assert (Samples(MODEL, [(X[0], Y[0]), (X[1], Y[1])], None, {}).x == X[:2]).all()
    assert (Samples(MODEL, [X[:2].tolist(), Y[:2].tolist()], None, {}).x == X[:2]).all()


def test_a_data_set_is_read_only_as_far_as_needed():
    assert len(Samples(MODEL, data := Dataset(), None, {"count": np.int64(2)}).x) == 2 and data.read == [0, 1]


def test_a_frames_other_columns_are_named():
    frame = FRAME.assign(note="n/a", verdict=Y, day=pd.Timestamp(0)).reset_index(names="sample_id")
    with pytest.warns(distbab.InputWarning, match=r"'sample_id' \(id\), 'note' \(text\), 'day' \(text\)"):
        assert (Samples(MODEL, frame, None, {"label_column": "verdict"}).x == X).all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME, "which column is the label"),
        (FRAME.assign(b=[0, 1, None, 3, 4, 5, 6], y=Y), "row 2, 'b': 'nan' is not a number"),
        (FRAME.assign(b=[0, "?", 2, 3, 4, 5, 6], y=Y), r"row 1, 'b': '\?' is not a number"),
        (FRAME.assign(y=pd.array([*Y[1:], None], "Int64")), "row 6, 'y': the label is missing"),
        ((FRAME.assign(y=Y), Y), "takes 3 values, but there are 4 columns of features: 'a', 'b', 'c', 'y'"),
        (FRAME[:0], "empty"),
        (X, "has no labels"),
        (Tensor(X), "has no labels"),
        (Dataset(lambda k: (X[k], Y[k], k)), "a tuple of 3"),
        (Dataset(lambda k: (X[k, : 3 - k], Y[k])), r"sample 1 is float64 \(2,\)"),
        ([], "empty"),
        (None, "not a NoneType"),
    ],
)
def test_data_that_cannot_be_used(data, message):
    with pytest.raises(distbab.InputError, match=message):
        Samples(MODEL, data, None, {})


def test_options_as_tensors_and_fractions():
    options = {"count": 2, "mean": Tensor([0, 0, 0]), "clip": np.array([-1, 1]), "track": False, "workers": 1}
    result = distbab.robustness(LAYERS, Dataset(), ["2/255", Fraction(1, 255), Tensor(0.0)], **options)
    assert result.epsilons.tolist() == [0, 1 / 255, 2 / 255] and result.certified_accuracy[0] == 1


@pytest.mark.parametrize("label", [np.uint8(1), np.int64(1), np.array([1]), 1.0, Tensor(1)], ids=type)
def test_a_property_of_tensors(label):
    plain = Property.ball(X[0], 0.25, (-1, 1)).classified_as(1, 3, against=[2])
    other = Property.ball(Tensor(X[0]), "1/4", (Tensor(-1), 1)).classified_as(label, np.int8(3), against=Tensor([2]))
    assert property_digest(other) == property_digest(plain)


def test_a_label_between_two_classes_is_refused():
    with pytest.raises(distbab.InputError, match="whole number"):
        Property.box([0], [1]).classified_as(0.5, 3)


def test_weights_as_tensors():
    model = load_model([(Tensor(weights), Tensor(bias)) for weights, bias in LAYERS])
    assert network_digest(model.network) == network_digest(MODEL.network)
    with pytest.raises(distbab.InputError, match=r"torch\.onnx\.export"):
        load_model(type("Sequential", (), {"state_dict": dict})())
