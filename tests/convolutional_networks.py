"""Random small networks whose layers hold convolutions, and the same networks with those expanded."""

from dataclasses import replace

import numpy as np
from curved_networks import values_at

from distbab.problem.convolution import Convolution
from distbab.problem.network import LINEAR, RELU, Layer, Network
from distbab.problem.sparse import Sparse


def expanded(network):
    """With the same variables, and no convolutions. `curved_networks.values_at` evaluates it."""
    layers = (
        replace(layer, matrix=layer.expanded(np.arange(len(layer.bias))), convolutions=()) for layer in network.layers
    )
    return replace(network, layers=tuple(layers))


def windows_on(image, kernel, stride, height, width):
    """Shape (height * width, taps), from the variables (channels, rows, columns), with padding on all sides."""
    rows, columns = (
        np.arange(count)[:, None] * stride + np.arange(kernel) - ((count - 1) * stride + kernel - size) // 2
        for count, size in zip((height, width), image.shape[1:], strict=True)
    )
    rows, columns = rows[:, None, :, None], columns[None, :, None, :]
    inside = (rows >= 0) & (rows < image.shape[1]) & (columns >= 0) & (columns < image.shape[2])
    table = np.where(inside, image[:, rows.clip(0, image.shape[1] - 1), columns.clip(0, image.shape[2] - 1)], -1)
    return table.transpose(1, 2, 0, 3, 4).reshape(height * width, -1).astype(np.int32)


def random_convolutions(random, image, shape, kernel, stride):
    """From `image` to rows of this shape: in one group or two, and now and then shuffled or with rows left out."""
    channels, height, width = shape
    groups = 2 if min(channels, len(image)) > 1 and random.random() < 0.3 else 1
    parts = []
    for own, read in zip(np.array_split(np.arange(channels), groups), np.array_split(image, groups), strict=True):
        windows = windows_on(read, kernel, stride, height, width)
        filters = random.normal(size=(len(own), windows.shape[1])) * (random.random(windows.shape[1]) < 0.95)
        filter_of, window_of = np.indices((len(own), len(windows)), np.int32).reshape(2, -1)
        rows = (own[filter_of] * len(windows) + window_of).astype(np.int32)
        if random.random() < 0.2:
            order = random.permutation(len(windows))
            windows, window_of = windows[order], np.argsort(order).astype(np.int32)[window_of]
        kept = (random.random(len(rows)) < random.choice([1, 1, 1, 0.7])) | (rows == rows[0])
        parts.append(
            Convolution(filters / np.sqrt(filters.shape[1]), windows, *(a[kept] for a in (rows, filter_of, window_of)))
        )
    return parts


def random_convolutional_network(random, inputs=None, side=5, depth=3, kinds=(RELU, RELU, RELU, LINEAR), outputs=2):
    """On an image of about this `side`; or with a number of `inputs`, a dense layer makes the first image from them.

    Its neurons change sign on [-1, 1]^inputs. The outputs read a few of the last image's, so many are not read.
    `kinds` may have any curve that is defined everywhere and has no parameter.
    """
    shape = int(random.integers(1, 4)), side, side + int(random.integers(2))
    size, layers = inputs or int(np.prod(shape)), []
    points = random.uniform(-1, 1, (20, size))

    def add(function, matrix, convolutions=()):
        layer = Layer(matrix, np.zeros(matrix.height), function, convolutions=tuple(convolutions))
        z = values_at(expanded(Network(size, (*layers, layer), np.zeros(0, int))), points)[0]
        own = z[:, -matrix.height :]
        layers.append(replace(layer, bias=random.normal(size=matrix.height) * (own.std(0) + 0.05) - own.mean(0)))
        return np.arange(z.shape[1] - matrix.height, z.shape[1])

    if inputs:
        weights = random.normal(size=(int(np.prod(shape)), inputs)) / np.sqrt(inputs)
        images = [add(str(random.choice([LINEAR, RELU])), Sparse.from_dense(weights)).reshape(shape)]
    else:
        images = [np.arange(size).reshape(shape)]
    for function in random.choice(kinds, depth).tolist():
        kernel, stride, padding = (int(random.choice(options)) for options in ([1, 2, 3, 3], [1, 1, 2], [0, 1, 1]))
        sides = (max((n + 2 * min(padding, kernel - 1) - kernel) // stride + 1, 1) for n in images[-1].shape[1:])
        shape = (int(random.integers(1, 5)), *sides)
        count, convolutions = int(np.prod(shape)), random_convolutions(random, images[-1], shape, kernel, stride)
        matrix, skipped = Sparse.empty(count), images[int(random.integers(len(images)))]
        if skipped is not images[-1] and random.random() < 0.5:
            step = max(skipped.shape[1] // shape[1], 1)
            convolutions += random_convolutions(random, skipped, shape, int(random.choice([1, 3])), step)
        elif skipped is not images[-1]:
            matrix = Sparse.from_table(np.resize(skipped, (count, 1)), np.ones(1))
        images.append(add(function, matrix, convolutions).reshape(shape))
    read = np.sort(random.choice(images[-1].ravel(), min(images[-1].size, int(random.choice([2, 6, 40]))), False))
    last = add(LINEAR, Sparse.from_table(read, random.normal(size=(outputs, len(read))) / np.sqrt(len(read))))
    return Network(size, tuple(layers), last)
