"""The C kernel, layer by layer, against torch's convolutions in float64."""

import threading
import time

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from tests.denoisers.machine import needs_kernel
from tests.solvers.phantoms import nmse_db, seeded
from vamp_torch.denoisers.int16 import apply_in_int16, recall_in_int16, remember_in_int16
from vamp_torch.denoisers.kernel import library
from vamp_torch.denoisers.kernel.weights import prepared

pytestmark = needs_kernel
KINDS = {  # the class, side, stride and padding
    "3x3": (nn.Conv2d, 3, 1, 1),
    "1x1": (nn.Conv2d, 1, 1, 0),
    "halving": (nn.Conv2d, 2, 2, 0),
    "doubling": (nn.ConvTranspose2d, 2, 2, 0),
}
kinds, channels, sides = st.sampled_from(list(KINDS)), st.integers(1, 50) | st.just(32), st.integers(2, 27)
each_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(autouse=True, params=["AVX2", "AVX-512"], scope="module")
def each_build(request):
    if request.param not in ("AVX2", library.instructions()):
        pytest.skip("this processor lacks AVX-512 with VNNI")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "instructions", lambda: request.param)
        yield


def noise(*shape, seed=1):
    return torch.randn(shape, generator=seeded(seed))


def layer_of(kind, inputs=5, outputs=7):
    layer = KINDS[kind][0](inputs, outputs, *KINDS[kind][1:]).requires_grad_(False)
    layer.weight.copy_(noise(*layer.weight.shape, seed=2) / inputs**0.5)
    layer.bias.copy_(noise(outputs, seed=3))
    return layer


def exactly(layer, features):
    convolve = functional.conv_transpose2d if layer.transposed else functional.conv2d
    return convolve(
        features.double(), layer.weight.double(), layer.bias.double(), layer.stride, layer.padding
    )


def assert_near(found, exact, share=0.02):
    """Pixel by pixel, so that one wrong edge or channel shows."""
    assert found.shape == exact.shape
    assert (found - exact).abs().max() <= share * exact.abs().max()


def test_the_kernel_is_built_and_loads():
    """If not, run `pip install -e .` again."""
    assert library.why_no_kernel() is None


@settings(max_examples=150)
@given(kinds, channels, channels, sides, sides, st.integers(-9, 9), st.sampled_from(["none", "leak", "add"]))
def test_it_is_the_convolution_at_any_size_and_scale(kind, inputs, outputs, rows, columns, exponent, ending):
    layer, features = layer_of(kind, inputs, outputs), 10.0**exponent * noise(2, inputs, rows, columns)
    layer.bias *= 10.0**exponent
    exact = exactly(layer, features)
    if ending == "add":
        onto = 10.0**exponent * noise(*exact.shape, seed=4)
        exact = exact + onto
        assert apply_in_int16(layer, features, onto=onto) is onto
        assert_near(onto, exact)
    else:
        leak = 0.1 if ending == "leak" else 1.0
        assert_near(
            apply_in_int16(layer, features, leak), functional.leaky_relu(exact, leak), 0.02 / leak**0.5
        )


@each_kind
@pytest.mark.parametrize("width", [16, 64, 512])
def test_its_rounding_is_small_however_wide_the_layer(kind, width):
    layer, features = layer_of(kind, width, 16), noise(1, width, 12, 12)
    assert nmse_db(apply_in_int16(layer, features), exactly(layer, features)) < (
        -42 if kind == "3x3" else -60
    )


@given(channels, st.integers(1, 17), channels, sides, sides, st.integers(0, 3))
def test_the_memory_is_turned_on_its_way_in_and_out(inputs, shown, remembered, rows, columns, turns):
    features, memory = noise(2, inputs, rows, columns), noise(2, remembered, rows, columns, seed=5)
    head, tail = layer_of("3x3", inputs + remembered, 9), layer_of("3x3", inputs, shown + remembered)
    found = recall_in_int16(features, memory.rot90(-turns, (2, 3)), turns, head.weight, head.bias)
    assert_near(found, exactly(head, torch.cat([features, memory], 1)))

    outputs, memory = remember_in_int16(features, remembered, turns, tail.weight, tail.bias)
    exact = exactly(tail, features)
    assert_near(outputs, exact[:, :shown])
    assert_near(memory, exact[:, shown:].tanh().rot90(-turns, (2, 3)), 0.15)


def test_its_tanh_is_close_everywhere():
    bias = torch.cat([torch.linspace(-8, 8, 1000), torch.tensor([-1e30, 1e30])])
    weight = torch.zeros(8 + len(bias), 1, 3, 3)
    memory = remember_in_int16(noise(1, 1, 4, 4), len(bias), 0, weight, functional.pad(bias, (8, 0)))[1]
    torch.testing.assert_close(memory[0, :, 0, 0], bias.tanh(), atol=1e-4, rtol=0)


@each_kind
@pytest.mark.parametrize("width", [1, 16, 160])
def test_the_worst_input_overflows_nothing(kind, width):
    """All products have one sign and the largest size, for each pattern that a row of B^T amplifies most."""
    layer = layer_of(kind, width, 3)
    layer.weight.fill_(1)
    signs = [[1, 1, -1, -1, 1, 1], [1, -1, -1, 1, 1, 1], [1, 1, -1, -1, 1, -1], [1] * 6]
    for pattern in torch.tensor(signs, dtype=torch.float32):
        line = functional.pad(pattern, (3, 3), value=1)  # the second tile reads pixels 3 to 8
        features = (line[:, None] * line).expand(1, width, 12, 12)
        assert_near(apply_in_int16(layer, features), exactly(layer, features))


@each_kind
def test_a_bright_spot_or_a_nan_harms_only_its_own_tiles(kind):
    layer, features = layer_of(kind), noise(1, 5, 16, 16).repeat(4, 1, 1, 1)
    features[1:, 2, 1, 1] = torch.tensor([1e8, torch.nan, torch.inf])
    found = apply_in_int16(layer, features)
    assert torch.equal(found[1:, :, 4:], found[:1, :, 4:].expand(3, -1, -1, -1))
    assert_near(found[1], exactly(layer, features[1:2])[0])
    assert not found[~exactly(layer, features).isfinite()].isfinite().any()


@each_kind
def test_zeros_give_the_bias(kind):
    layer = layer_of(kind)
    found = apply_in_int16(layer, torch.zeros(1, 5, 4, 6))
    assert torch.equal(found, layer.bias[:, None, None].expand_as(found))


@each_kind
def test_channels_of_unequal_size_are_rounded_as_finely(kind):
    layer, sizes = layer_of(kind, 32, 32), torch.logspace(-3, 3, 32).view(1, -1, 1, 1)
    layer.bias.zero_()
    layer.weight *= (sizes / sizes.transpose(0, 1)) ** (1 if layer.transposed else -1)
    features = sizes * noise(1, 32, 12, 12)
    assert nmse_db(apply_in_int16(layer, features) / sizes, exactly(layer, features) / sizes) < -50


@each_kind
def test_neither_the_batch_nor_the_threads_change_a_bit(kind, monkeypatch):
    layer, features = layer_of(kind, 20, 24), noise(3, 20, 38, 42) * torch.logspace(-6, 6, 3).view(3, 1, 1, 1)
    alone = torch.cat([apply_in_int16(layer, each[None]) for each in features])
    for threads in (1, 2, 7):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        assert torch.equal(apply_in_int16(layer, features), alone)


@each_kind
def test_the_instructions_change_only_the_last_bits(kind, monkeypatch):
    layer, features = layer_of(kind, 20, 24), noise(1, 20, 38, 42)
    found = apply_in_int16(layer, features)
    monkeypatch.setattr(library, "instructions", lambda: "AVX2")
    assert nmse_db(apply_in_int16(layer, features), found) < -100


def test_it_shares_the_work_among_torchs_threads_and_lets_python_run(monkeypatch):
    layer, features = layer_of("3x3", 128, 128), torch.ones(1, 256, 512, 128).permute(0, 3, 1, 2)
    output = torch.zeros_like(features)
    call = library.Call(library.image_of(features), output=library.image_of(output), leak=1)
    weights = prepared(layer.weight, layer.bias, 1, False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    values, own_time = output.numpy()[0, 0, :, 0], []

    def run():
        library.run(call, weights)
        own_time.append(time.thread_time())

    others_before, was_seen_halfway = time.process_time() - time.thread_time(), False
    (thread := threading.Thread(target=run)).start()
    while thread.is_alive():
        was_seen_halfway |= values.any() and not values.all()
        time.sleep(1e-4)
    assert was_seen_halfway
    assert own_time[0] < 0.9 * (time.process_time() - time.thread_time() - others_before)


def test_weights_that_are_edited_in_place_take_effect():
    layer, features = layer_of("3x3"), noise(1, 5, 4, 6)
    for edit in (layer.weight.data.neg_, layer.bias.data.neg_, layer.weight.data[-1, -1, -1, -1:].zero_):
        before = apply_in_int16(layer, features)
        edit()
        assert not torch.equal(apply_in_int16(layer, features), before)
        assert_near(apply_in_int16(layer, features), exactly(layer, features))


@pytest.mark.parametrize("shape", [(2, 7, 4, 6), (1, 8, 4, 6), (1, 7, 5, 6), (1, 7, 4, 5)])
def test_an_output_of_the_wrong_size_is_refused(shape):
    with pytest.raises(ValueError, match="do not agree"):
        apply_in_int16(layer_of("3x3"), noise(1, 5, 4, 6), onto=torch.zeros(shape))


def test_other_wrong_sizes_are_refused():
    layer = layer_of("3x3")
    with pytest.raises(ValueError, match="do not agree"):
        apply_in_int16(layer, noise(1, 6, 4, 6))
    with pytest.raises(ValueError, match="do not agree"):
        recall_in_int16(noise(1, 3, 4, 6), noise(1, 2, 4, 6), 1, layer.weight, layer.bias)
    with pytest.raises(ValueError, match="no layer"):
        recall_in_int16(noise(1, 5, 4, 6), None, 0, layer.weight, layer.bias[:3])
    with pytest.raises(ValueError, match="no layer"):
        apply_in_int16(nn.Conv2d(5, 7, 5, padding=2), noise(1, 5, 4, 6))


def test_an_empty_batch_gives_an_empty_batch():
    assert apply_in_int16(layer_of("3x3"), noise(0, 5, 4, 6)).shape == (0, 7, 4, 6)
