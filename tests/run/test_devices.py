"""Where the work runs, and that a GPU takes the same steps as the CPU."""

import jax
import numpy as np
import pytest

import coclust_ppl as cc
from coclust_ppl.inference.core.numerics import in_double


def test_the_cpu_works_unless_the_user_names_a_device():
    used = in_double(lambda: jax.config.jax_default_device)
    assert used() == "cpu"
    with jax.default_device(named := jax.devices()[0]):
        assert used() is named


@pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
@pytest.mark.parametrize("model", [cc.BCC(4, 5), cc.MPCCE(), cc.BOSC()], ids=repr)
def test_a_step_on_a_gpu_is_that_on_the_cpu(model, double):
    # Step by step, because rounding sends whole chains apart.
    kernel = model.numpyro_kernel(cc.datasets.planted_blocks(shape=(40, 30)))
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    cpu, gpu = jax.devices("cpu")[0], jax.devices()[0]
    state = kernel.init(jax.random.PRNGKey(0), 0, None, (), {})
    for _ in range(30):
        state, other = (step(jax.device_put(state, device)) for device in (cpu, gpu))
        for name, x in state.z.items():
            np.testing.assert_allclose(other.z[name], x, rtol=1e-6, atol=1e-9, err_msg=name)
