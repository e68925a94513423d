"""`Unrolled` against pure PyTorch and finite differences, and the dataset against `generate`."""

import copy
import io
import itertools
import sys

import numpy as np
import pytest
import torch
from conftest import QUICK, ROOT, relative
from torch.utils.data import DataLoader

import proxfold as pf

sys.path.insert(0, str(ROOT / "benches/peers"))
import dense  # noqa: E402
import recipe  # noqa: E402


def loss(X_hat, X):
    return (X_hat - torch.as_tensor(X)).abs().square().sum()


def test_gradients_are_those_of_pure_pytorch(model, data):
    peer = dense.Proximal(dict(np.load(model.export("model.npz")[0])), dense.COMPILERS["eager"])
    layer = pf.torch.Unrolled(model)
    Y, y = torch.tensor(data.Y, requires_grad=True), dense.to_tensor(data.Y).requires_grad_()
    raw = layer.scalars.detach().clone().requires_grad_()
    X_hat, x_hat = layer(Y), peer(y, recipe.natural(raw))
    loss(X_hat, data.X).backward()
    loss(x_hat, dense.to_tensor(data.X)).backward()
    assert relative(X_hat.detach().numpy(), dense.to_array(x_hat.detach())) < 1e-4
    assert relative(layer.scalars.grad.numpy(), raw.grad.numpy()) < 1e-3
    assert relative(Y.grad.numpy(), dense.to_array(y.grad)) < 1e-3


@pytest.mark.parametrize("method", ["alpgm", "lista", "lvamp"])
def test_gradients_match_finite_differences_in_any_units(real, method):
    S, X, Y = real
    layer = pf.torch.Unrolled(pf.untrained(method, S=S, X=X, Y=Y, layers=2))
    Y, S = torch.tensor(Y[:16], requires_grad=True), torch.tensor(S, requires_grad=True)
    inputs = [Y] if method == "lista" else [Y, S]
    for leaf in (*inputs, *layer.parameters()):
        (slope,) = torch.autograd.grad(loss(layer(*inputs), X[:16]), leaf)
        step, values = 1e-3 * slope / slope.norm() * leaf.detach().norm(), []
        with torch.no_grad():
            for move in (1, -2, 1):
                leaf += move * step
                values.append(float(loss(layer(*inputs), X[:16])))
        assert (values[0] - values[1]) / 2 == pytest.approx(float((slope * step).sum()), rel=0.05)


def test_it_trains_and_converts_back(data):
    layer = pf.torch.Unrolled(pf.untrained("alpgm-mm", "small", layers=4))
    before, optimiser = layer.to_model().solve(data.Y, X=data.X), torch.optim.Adam(layer.parameters(), 0.05)
    for batch in pf.torch.ScenarioDataset("small", 960, batch_size=16):
        optimiser.zero_grad()
        loss(layer(batch["Y"]), batch["X"]).log().backward()
        optimiser.step()
    layer.to_model().save("model.safetensors")
    after = pf.load("model.safetensors").solve(data.Y, X=data.X)
    assert after.nmse_db < before.nmse_db - 3
    assert relative(layer(torch.from_numpy(data.Y)).detach().numpy(), after.X_hat) < 1e-5


def test_it_behaves_as_a_module(model, data):
    layer, Y = pf.torch.Unrolled(model), torch.from_numpy(data.Y)
    with torch.no_grad():
        layer.scalars += 0.01
        expected = layer(Y)
    stored, fresh = io.BytesIO(), pf.torch.Unrolled(model)
    torch.save(layer, stored)
    fresh.load_state_dict(layer.state_dict())
    for twin in (fresh, copy.deepcopy(layer).double(), torch.load(io.BytesIO(stored.getvalue()), weights_only=False)):
        torch.testing.assert_close(twin(Y), expected)
    with torch.inference_mode():
        torch.testing.assert_close(layer(Y[0]), expected[0])
        torch.testing.assert_close(layer(Y.reshape(4, 6, 31, 4).cdouble()), expected.reshape(4, 6, 60, 4).cdouble())

    total = loss(layer(Y), data.X)
    first, second = (torch.autograd.grad(total, layer.scalars, retain_graph=True)[0] for _ in range(2))
    assert first.norm() > 0 and torch.equal(first, second)
    gain = torch.ones((), requires_grad=True)
    loss(layer.requires_grad_(False)(gain * Y), data.X).backward()
    assert gain.grad != 0 and layer.scalars.grad is None


def test_bad_input(model, data):
    layer, Y = pf.torch.Unrolled(model), torch.from_numpy(data.Y)
    for arguments in ([Y.mT], [Y[:0]], [Y * torch.nan], [Y, torch.ones(3, 3)], [Y, None, -1.0]):
        with pytest.raises(ValueError):
            layer(*arguments)
    with pytest.raises(TypeError, match="tensor"):
        layer(data.Y)
    with pytest.raises(ValueError, match="no unrolled form"):
        pf.torch.Unrolled(pf.train("somp", "small", set=QUICK))
    with torch.no_grad(), pytest.raises(ValueError, match="not finite"):
        layer.scalars[0, 0] = torch.nan
        layer(Y)


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_workers_share_the_stream_out(workers):
    data = pf.generate("small", 100, split="train")
    options = {"num_workers": workers, "timeout": 60 * workers, "multiprocessing_context": "fork" if workers else None}
    batches = DataLoader(pf.torch.ScenarioDataset("small", 100, batch_size=16), batch_size=None, **options)
    np.testing.assert_array_equal(torch.cat([batch["X"] for batch in batches]), data.X)
    assert len(batches) == 7
    singles = DataLoader(pf.torch.ScenarioDataset("small", 90, start=10), batch_size=8, **options)
    found = torch.cat([batch["Y"] for batch in singles]).numpy()
    assert sorted(y.tobytes() for y in found) == sorted(y.tobytes() for y in data.Y[10:])


@pytest.mark.parametrize("config", ["small", "correlated/reference", "discrete/fig1", "noma/uncoded", "subspace/gamma"])
def test_any_scenario_streams(config):
    data, dataset = pf.generate(config, 2, split="train"), copy.deepcopy(pf.torch.ScenarioDataset(config, batch_size=1))
    _, second = itertools.islice(dataset, 2)
    for name in second.keys() & {"X", "Y", "S", "selected"}:
        np.testing.assert_array_equal(second[name], data.arrays[name][1:])
    assert "S" in second or np.array_equal(dataset.S, data.S)
