"""What the process behind `forking` loads once, for all the commands that it starts."""

import bottomk.cli.main
import bottomk.cli.watching.following
import bottomk.worker.lifecycle
import bottomk.worker.monitoring.endpoint  # noqa: F401
from bottomk.counting.stages.warm_up import warm_up

warm_up()
