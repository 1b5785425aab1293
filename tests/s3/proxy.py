"""nginx in front of a gateway."""

import socket
import subprocess
from contextlib import contextmanager

from conftest import REPOSITORY, until


@contextmanager
def nginx(cluster, gateway, folder):
    """The URL of nginx with the settings in deploy/, and the CA that it is trusted by."""
    cluster.binom("certs", folder)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    site = (REPOSITORY / "deploy/nginx.conf").read_text()
    site = site.replace("127.0.0.1:9000", gateway.split("//")[1])
    site = site.replace("listen 443", f"listen 127.0.0.1:{port}")
    site = site.replace("/etc/nginx/binom", str(folder))
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    paths = "".join(f"{kind}_temp_path {folder};" for kind in kinds)
    alone = "daemon off; master_process off; pid nginx.pid; events {}"
    (folder / "nginx.conf").write_text(f"{alone} http {{ access_log off; {paths}\n{site} }}")
    command = ["/usr/sbin/nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
    with subprocess.Popen(command) as server:
        try:
            until("nginx", lambda: server.poll() is not None or (folder / "nginx.pid").exists())
            yield f"https://127.0.0.1:{port}", str(folder / "ca.pem")
        finally:
            server.terminate()
