"""Work that cannot fit is refused before it starts."""

import pytest

import hydrodask as hd
from hydrodask import parallel
from hydrodask.errors import InputError, UnreachableError, exit_status
from hydrodask.parallel import machine_memory, worker_memory_limit
from hydrodask.storage.capacity import Need, free_space, require_room


def test_each_limit_refuses_just_above_it_and_not_below(tmp_path):
    limits = [
        ("memory", worker_memory_limit(), {}),
        ("memory", machine_memory(), {"on_workers": False}),
        ("disk", free_space(tmp_path), {}),
    ]
    for kind, limit, where in limits:
        require_room([Need("work", "Do less.", **{kind: 0.9 * limit}, **where)], tmp_path / "a/b")
        with pytest.raises(InputError, match=rf"{kind}.* Do less\.") as refusal:
            require_room([Need("work", "Do less.", **{kind: 1.1 * limit}, **where)], tmp_path)
        assert exit_status(refusal.value) == 2
    assert exit_status(UnreachableError()) == 1


@pytest.mark.parametrize("model", ["chiral", "rollers", "active"])
@pytest.mark.parametrize(
    "options", [{"duration": 1e15}, {"duration": 1e308}, {"particles": 10**12}]
)
def test_generators_refuse_what_cannot_fit(tmp_path, model, options):
    with pytest.raises(InputError, match=r"disk is full|of memory|would pass"):
        getattr(hd.agents, model)(out=tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("sigma", [1e-4, 1e-300, 5e-324])
def test_a_kernel_too_narrow_for_any_memory_is_refused(sigma):
    particles = hd.agents.active(particles=20, duration=1)
    with pytest.raises(InputError, match="larger --sigma"):
        hd.coarse_grain(particles, sigma=sigma)


@pytest.mark.slow
def test_learn_refuses_a_later_stage_before_it_computes_any_field(tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "_memory_per_slot", lambda: 1e9)
    particles = hd.agents.active(particles=100, side=29, duration=20)
    with pytest.raises(InputError, match=r"evaluate terms would take .* larger --sigma"):
        hd.learn(particles, out=tmp_path / "run", sigma=0.05)
    assert not list(tmp_path.iterdir())
