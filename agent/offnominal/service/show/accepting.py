"""`offnominal accept`, as a running agent answers it."""

from functools import partial

from offnominal.errors import UserError
from offnominal.service.remember.state.acceptance import Acceptance
from offnominal.service.stop import in_thread
from offnominal.service.supervisor import Supervisor


async def accept(
    supervisor: Supervisor, block: str, undo: bool, user: str, reason: str, patience: float
) -> object:
    """The disk is left to threads, so that no scan waits for it."""
    saver = supervisor.saver
    engine = saver.layout.engine
    acceptance = Acceptance(engine, supervisor.folder, block)
    if undo:
        used, before = await in_thread(acceptance.last_kept)
    else:
        await in_thread(partial(acceptance.keep, acceptance.present()))
    if saver.layout.engine is not engine:
        raise UserError("The agent has just reloaded its configuration, and nothing has changed. Try again.")
    entry, answer = acceptance.undo(before, user, reason) if undo else acceptance.accept(user, reason)
    saver.save()
    supervisor.reporter.tell(entry)
    saved = await supervisor.reporter.settled(patience) and not saver.failing()
    if undo and saved:
        await in_thread(partial(used.unlink, missing_ok=True))
    return {"answer": answer, "saved": saved}
