"""What a process outside the job makes of the answers at real doors."""

import threading
from contextlib import closing

from lightning_draco.protocol.places import pack
from lightning_draco.protocol.visit import Visit
from lightning_draco.transport.door import Door
from tests.ranks import run

SECRET = b"a secret that is long enough"


def test_a_rank_that_outlives_the_earlier_job_keeps_no_new_one_from_starting():
    def scenario(_):
        ended, last, asked = Door(SECRET, None), Door(SECRET, None), []
        ended.close()

        def answer(request):
            asked.append(request)
            if len(asked) == 3:
                threading.Thread(target=last.close).start()
            return pack("over", [])

        last.answer = answer
        with closing(Visit(SECRET, 0, [[ended.endpoint], [last.endpoint]], 2)) as visit:
            return visit.find(heartbeat=5), len(asked) >= 3

    assert run(scenario, 1) == [(None, True)]
