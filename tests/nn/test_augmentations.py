import pytest
import torch

from eegtorch import InputError, nn

CHANNELS, CLASSES = ["C3", "Cz", "C4", "F8", "F7"], ["rest", "left", "right"]


@pytest.mark.parametrize("kind", [nn.ChannelJitter, nn.DropBins, nn.DropChannels])
def test_only_training_changes_the_windows(kind):
    layer, x = kind(0.3), torch.randn(8, 5, 101, requires_grad=True)
    changed = layer(x)
    assert changed.shape == x.shape
    assert changed.requires_grad
    assert not torch.equal(changed, layer(x))
    assert layer.eval()(x) is x


def test_jitter_has_the_stated_size():
    x = torch.randn(200, 5, 100)
    assert (nn.ChannelJitter(0.3)(x) - x).std() == pytest.approx(0.3, abs=0.02)


def test_dropped_bins_are_the_same_in_every_channel_and_keep_the_power():
    x = torch.randn(200, 5, 100)
    changed = nn.DropBins(0.25)(x)
    gone = torch.fft.rfft(changed).abs() < 1e-4 * torch.fft.rfft(x).abs().clamp(min=1)
    assert gone.float().mean() == pytest.approx(0.25, abs=0.02)
    assert (gone == gone[:, :1]).all()
    assert changed.std() == pytest.approx(1, abs=0.02)


def test_channels_are_dropped_whole():
    kept = nn.DropChannels(0.25)(torch.ones(400, 5, 10)).mean(-1)
    assert set(kept.unique().tolist()) == {0, 1}
    assert kept.mean() == pytest.approx(0.75, abs=0.03)


def test_crops_are_anywhere_in_training_and_central_otherwise():
    layer, x = nn.TimeCrop(6), torch.arange(10.0).expand(100, 3, 10)
    crops = layer(x)
    assert set(crops[..., 0].unique().tolist()) == {0, 1, 2, 3, 4}
    assert torch.equal(crops, (crops[:, :1, :1] + torch.arange(6)).expand(100, 3, 6))
    assert torch.equal(layer.eval()(x), x[..., 2:8])
    with pytest.raises(InputError, match="no crop"):
        layer(x[..., :5])


@pytest.mark.parametrize("together", [False, True])
def test_a_mirrored_window_gets_the_mirrored_label(together):
    layer = nn.Mirror(CHANNELS, CLASSES, {"left": "right"}, together=together)
    x, labels, shares = torch.randn(60, 5, 4), torch.arange(60) % 3, set()
    for _ in range(12):
        found, new = layer(x, labels)
        flipped = (found != x).flatten(1).any(1)
        assert torch.equal(found[flipped], x[flipped][:, [2, 1, 0, 4, 3]])
        assert torch.equal(new, torch.where(flipped, -labels % 3, labels))
        shares.add(flipped.float().mean().item())
    assert (shares == {0, 1}) == together
    assert layer.eval()(x, labels)[0] is x


def test_mirroring_needs_both_sides():
    with pytest.raises(InputError, match="counterpart"):
        nn.Mirror(["C3", "Cz"], CLASSES, {})
