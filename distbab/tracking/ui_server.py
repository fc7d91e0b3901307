"""Gunicorn's settings for `distbab ui`. It reads this file by its path.

MLflow's default server also has an assistant, which runs shell commands for any client on loopback. Through a forwarded
port that is every user of another machine. Under Gunicorn there is only the store.
"""

threads = 4
timeout = 0  # a busy machine may take minutes to start it
graceful_timeout = 2
loglevel = "warning"  # so that the links stay in sight
control_socket_disable = True
