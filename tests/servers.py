"""Real servers on loopback: S3 (SeaweedFS), HTTP, and a proxy that counts and delays requests."""

import contextlib
import functools
import http.client
import http.server
import io
import os
import re
import shutil
import socket
import socketserver
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path

import s3fs

from arc2lake.storage import conditions

HOST = "127.0.0.1"
KEY = "testaccess"
SECRET = "testsecret123"


def program(name):
    """A tool of this environment, whether or not the environment is activated."""
    return shutil.which(name, path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def free_ports(count):
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


class S3Server:
    def __init__(self, folder):
        self.folder = folder
        services = [
            f"{service}.port{kind}" for service in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")
        ]
        self.ports = dict(zip(services, free_ports(len(services)), strict=True))
        self.port = self.ports["s3.port"]
        self.options = self.options_for(self.port)
        self.fs = s3fs.S3FileSystem(**self.options, use_listings_cache=False)

    @staticmethod
    def options_for(port):
        return {"key": KEY, "secret": SECRET, "endpoint_url": f"http://{HOST}:{port}"}

    def environment(self, port=None):
        endpoint = f"http://{HOST}:{port or self.port}"
        return {**os.environ, "AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_ENDPOINT_URL": endpoint}

    def start(self):
        """The identity `anonymous` may read and list `public`, only read `unlisted`, and also write `open`."""
        config = self.folder / "identities.json"
        config.write_text(
            f'{{"identities": [{{"name": "owner", "credentials": [{{"accessKey": "{KEY}", "secretKey": "{SECRET}"}}],'
            ' "actions": ["Admin", "Read", "Write", "List"]},'
            ' {"name": "anonymous", "actions": ["Read:public", "List:public", "Read:unlisted",'
            ' "Read:open", "List:open", "Write:open"]}]}'
        )
        flags = {"dir": self.folder, "ip": HOST, "ip.bind": HOST, "master.telemetry": "false", "s3.config": config}
        flags |= {"master.volumeSizeLimitMB": 256, "volume.max": 200, "s3.port.iceberg": 0, "s3.port.lance": 0}
        flags |= {"volume.preStopSeconds": 0, **self.ports}
        words = [program("weed"), "server", "-s3", *(f"-{name}={value}" for name, value in flags.items())]
        with open(self.folder / "log", "a") as log:
            self.process = subprocess.Popen(words, stdout=log, stderr=log, cwd=self.folder)
        for _ in range(120):
            with contextlib.suppress(Exception):
                socket.create_connection((HOST, self.port)).close()
                for bucket in ("private", "public", "unlisted", "open"):
                    if not self.fs.exists(bucket):
                        self.fs.mkdir(bucket)
                self.fs.pipe("private/ready", b"ready" * 1000)
                return
            time.sleep(0.5)
        raise RuntimeError(f"the S3 server did not start: see {self.folder / 'log'}")

    def stop(self):
        self.process.kill()
        self.process.wait()

    def place(self, bucket="private"):
        return f"s3://{bucket}/{uuid.uuid4().hex[:8]}"

    def upload(self, paths, bucket="private"):
        place = self.place(bucket)
        self.fs.put([str(path) for path in paths], [f"{place}/{path.name}" for path in paths])
        return place

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


@contextlib.contextmanager
def _serving(server):
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    try:
        yield server.server_address[1]
    finally:
        server.shutdown()
        server.server_close()


@contextlib.contextmanager
def serving(handler):
    """Yields the URL of a web server."""

    class Server(http.server.ThreadingHTTPServer):
        request_queue_size = 256

    with _serving(Server((HOST, 0), handler)) as port:
        yield f"http://{HOST}:{port}"


@contextlib.contextmanager
def web_server(folder, fault=lambda path: None, starts=None, listings=True):
    """Serve a folder. `fault` may give a status to answer with, or "cut" to hang up part-way.

    Ranges are honoured only if there is a list of `starts` to note them in.
    """
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.trouble = fault(self.path)
            with contextlib.suppress(ConnectionError):
                self.send_error(self.trouble) if isinstance(self.trouble, int) else super().do_GET()

        def send_head(self):
            path = Path(self.translate_path(self.path))
            if path.is_dir() and not listings:
                return self.send_error(404)
            if starts is None or not path.is_file():
                return super().send_head()
            first, last = self.headers.get("Range", "bytes=0-")[6:].split("-")
            starts.append(start := int(first) if first else -int(last))
            content = path.read_bytes()[start : int(last) + 1 if first and last else None]
            self.send_response(206 if "Range" in self.headers else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            return io.BytesIO(content)

        def copyfile(self, source, sink):
            content = source.read()
            sink.write(content[: len(content) * 3 // 4] if self.trouble == "cut" else content)

        def log_message(self, *_):
            pass

    with serving(functools.partial(Handler, directory=folder)) as url:
        yield url, requests


@contextlib.contextmanager
def proxy(target_port, delay=0.0):
    """Pass bytes to a local port, noting each request as (method, path) and holding it for `delay` seconds."""
    requests = []

    def pump(source, sink, is_request):
        with contextlib.suppress(OSError):
            while data := source.recv(2**20):
                if is_request and (line := re.match(rb"(GET|PUT|HEAD|POST|DELETE) (\S+) HTTP/", data)):
                    requests.append((line[1].decode(), line[2].decode()))
                    time.sleep(delay)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection((HOST, target_port)) as upstream:
                for end in (upstream, self.request):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=pump, args=(self.request, upstream, True), daemon=True).start()
                pump(upstream, self.request, False)

    class Server(socketserver.ThreadingTCPServer):
        request_queue_size = 256

    with _serving(Server((HOST, 0), Handler)) as port:
        yield port, requests


def _conditions(headers):
    return [name for name in ("If-Match", "If-None-Match") if name in headers]


def _as_ceph(method, headers):
    return (412, "PreconditionFailed") if method in ("PUT", "DELETE") and '"' in headers.get("If-Match", "") else None


def _as_minio(method, headers):
    if method == "DELETE":
        del headers["If-Match"]


def _ignoring(_, headers):
    for name in _conditions(headers):
        del headers[name]


def _as_google(_, headers):
    has_checksum = any(re.match(r"x-amz-(sdk-)?checksum|x-amz-trailer", name, re.IGNORECASE) for name in headers)
    return (403, "SignatureDoesNotMatch") if has_checksum else None


# How other stores treat requests: each may change a request's headers, or give an error to answer with.
DIALECTS = {
    "AWS": lambda *_: None,
    "Ceph": _as_ceph,
    "MinIO": _as_minio,
    "Google": _as_google,
    "ignoring": _ignoring,
    "not implemented": lambda _, headers: (501, "NotImplemented") if _conditions(headers) else None,
    "invalid": lambda _, headers: (400, "InvalidArgument") if _conditions(headers) else None,
}


@contextlib.contextmanager
def other_store(target_port, dialect):
    """Storage options for the bucket `open` as another store would serve it. Unsigned, so headers can change."""

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            del self.headers["Expect"]
            if error := DIALECTS[dialect](self.command, self.headers):
                content = f"<Error><Code>{error[1]}</Code><Message>Refused</Message></Error>".encode()
                return self.answer(error[0], [("Content-Length", len(content))], content)
            with contextlib.closing(http.client.HTTPConnection(HOST, target_port)) as upstream:
                upstream.request(self.command, self.path, body, dict(self.headers))
                reply = upstream.getresponse()
                content = reply.read()
            headers = {name: value for name, value in reply.getheaders() if name != "Transfer-Encoding"}
            self.answer(reply.status, ({"Content-Length": len(content)} | headers).items(), content)

        do_GET = do_PUT = do_HEAD = do_POST = do_DELETE = relay

        def answer(self, status, headers, content):
            self.send_response_only(status)
            for name, value in headers:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *_):
            pass

    conditions._tried.clear()  # an earlier store may have had the same port
    with serving(Handler) as url:
        yield {"anon": True, "endpoint_url": url}
