import asyncio
from types import SimpleNamespace

from device import wire
from feedersafe.arrays import no_indices
from operator_server.outbox import Outbox


def test_only_a_renewal_waits_and_it_never_follows_a_withdrawal_or_a_stop():
    sent = []
    outbox = Outbox("f", lambda _, payload: sent.append(wire.decode(payload)[1:]), tick_s=0.02)

    def lease(tick, ticks):
        nobody = dict.fromkeys(("devices", "hold", "switch"), no_indices())
        outbox.send(tick, SimpleNamespace(lease=ticks, **nobody), [], {})

    async def run():
        lease(1, 33)
        lease(2, 33)
        assert sent == [(1, (33,))]
        await asyncio.sleep(0.02)
        assert sent[1:] == [(2, (33,))]
        lease(3, 33)
        lease(4, 0)
        lease(5, 33)
        lease(6, 33)
        outbox.stand_down()
        await asyncio.sleep(0.02)
        assert sent[2:] == [(3, (33,)), (4, (0,)), (5, (33,))]

    asyncio.run(run())
