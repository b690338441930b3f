"""The cruise control of `cruise`, whose brake and engine act 0.2 s after they are told to.

The controller must then remember which force is acting: call `run = controller.start()`, and `run(x, wanted=force)`.
"""

import numpy as np

from jaxsym.examples import cruise

# Every change from one force to another is modelled, so it pays to list fewer, each with more slack.
problem = cruise.problem.replace(delay=0.2, inputs=np.linspace(-4.5, 2.5, 8), input_slack=0.5)
