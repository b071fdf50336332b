"""The station: watcher, scheduler, Celery workers, subscriptions, web page and supervisor.

Files under ROOT are the truth. Redis holds only what can be worked out from them again.
"""
