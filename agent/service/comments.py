"""Keeps an engineer's comment with its run, in the site's audit trail."""

from contextlib import closing

from agent.core.comments import Comment, comment_text
from agent.service.queries import no_such_run
from agent.site.loader import SiteFile
from agent.store.audit import Actor, Audit
from agent.store.database import Database
from agent.store.past_run import PastRun


def add_comment(site: SiteFile, run_id: str, actor: Actor, typed: str) -> Comment:
    """Adds a comment after any earlier ones. Raises Stop or StoreError if it is not kept."""
    text = comment_text(typed)
    if Database.exists_in(site.state_dir):
        with closing(Database(site.state_dir)) as database:
            if Audit(database).add_comment(actor, run_id, text):
                return PastRun(database, run_id).comments()[-1]
    raise no_such_run(site, run_id)
