"""Solves on all devices, and prints a digest of each controller. Arguments: a coordinator's address and a rank."""

import hashlib
import sys

import jax

if len(sys.argv) > 1:
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])

import jaxsym as js
from jaxsym import examples
from jaxsym.examples import upright

pendulum = examples.load("pendulum").replace(eta=0.1)
left, right = js.Box([-0.6, -0.4], [-0.2, 0.4]), js.Box([0.2, -0.4], [0.6, 0.4])
for problem in [
    pendulum.replace(spec=js.Visit([left, right]), tau=0.4, between_samples=True),
    upright.make(401, 5),
    upright.make(301, 5).replace(bound=js.Validated(), holds=[1, 2]),
    upright.make(101, 5).replace(memory=1),
    examples.load("vehicle"),
]:
    model = problem.replace(devices="all").abstract()
    controller = js.synthesize(model, problem.spec)
    assert controller.winning.any()
    if model.stores_boxes:
        boxes = model.table._stored
        assert {shard.data.size for shard in boxes.addressable_shards} == {boxes.size // jax.device_count()}
    print(
        "digest",
        hashlib.sha256(controller.strategy.steps.tobytes() + controller.strategy.allowed.tobytes()).hexdigest(),
        flush=True,
    )
