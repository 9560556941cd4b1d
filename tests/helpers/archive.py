"""A mock of HEASARC's table service and files, and of the name resolver, on loopback.

It answers as TAP 1.1, HEASARC's description of ``intscw``, and astroquery's client say.
"""

import re
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qs, unquote
from xml.sax.saxutils import escape

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.time import Time
from helpers.windows import write_counts

from gammapy_spiseg import dither_pointings, point_source, simulate_dataset

NUMBER = r"([-+.\de]+)"
QUERY = re.compile(
    rf"SELECT \* FROM intscw WHERE CONTAINS\(POINT\('ICRS',ra,dec\),CIRCLE\('ICRS',{NUMBER},"
    rf"{NUMBER},{NUMBER}\)\)=1 AND start_date BETWEEN {NUMBER} AND {NUMBER}"
)
FIELDS = {"scw_id": "char", "scw_type": "char", "ra": "double", "dec": "double"}
FIELDS |= {"start_date": "double", "end_date": "double", "good_spi": "int"}
PAGE = b"<html><body>Down for maintenance</body></html>"


def closed_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return f"http://127.0.0.1:{listener.getsockname()[1]}"


def write_cygnus(top, n=8, seconds=200):
    """Simulated windows of Cyg X-1 and Cyg X-3 in May 2015, with a slew after the first."""
    models = [point_source("Cyg X-1", "299.590 35.202"), point_source("Cyg X-3", "308.107 40.958")]
    pointings = dither_pointings(models[0].position, n, start="2015-05-10", duration=f"{seconds} s")
    fluxes = {"Cyg X-1": 0.15, "Cyg X-3": 0.02}
    dataset = simulate_dataset(models, pointings, energy_edges=[25, 35, 50], fluxes=fluxes, seed=3)
    data = dataset.observation
    ids = write_counts(top, data.pointings, data.counts, data.livetime, data.energy_edges)
    start, stop = (
        Time(pointings[end] + 51544, format="mjd", scale="tt").utc.mjd
        for end in ("tstart", "tstop")
    )
    rows = [
        dict(zip(FIELDS, (ids[i], "pointing", *axis, start[i], stop[i], seconds), strict=True))
        for i, axis in enumerate(pointings.iterrows("ra_x", "dec_x"))
    ]
    slew = dict(scw_id=ids[0][:-1] + "1", scw_type="slew", start_date=stop[0], end_date=start[1])
    return SimpleNamespace(top=top, ids=ids, rows=[*rows, rows[0] | slew], data=data)


def votable(rows, status="OK", overflow=False, fields=FIELDS):
    head = "".join(
        f'<FIELD name="{name}" datatype="{kind}"' + (' arraysize="*"/>' if kind == "char" else "/>")
        for name, kind in fields.items()
    )
    body = "".join(
        "<TR>" + "".join(f"<TD>{escape(str(row[name]))}</TD>" for name in fields) + "</TR>"
        for row in rows
    )
    return (
        '<?xml version="1.0"?><VOTABLE version="1.3" xmlns="http://www.ivoa.net/xml/VOTable/v1.3">'
        f'<RESOURCE type="results"><INFO name="QUERY_STATUS" value="{status}">as mocked</INFO>'
        f"<TABLE>{head}<DATA><TABLEDATA>{body}</TABLEDATA></DATA></TABLE>"
        + '<INFO name="QUERY_STATUS" value="OVERFLOW"/>' * overflow
        + "</RESOURCE></VOTABLE>"
    ).encode()


class MockArchive(ThreadingHTTPServer):
    """Serves the folder ``top`` at /data, the table of ``rows`` at /vo, and ``names`` at /sesame.

    ``faults`` maps a part of a path to what befalls the next requests for it: an HTTP status,
    "cut", "page", "corrupt", or "hang", which lasts until the mock is closed.
    """

    def __init__(self, top, rows=()):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.top, self.rows, self.fields, self.row_limit = top, list(rows), FIELDS, 100_000
        self.faults, self.names, self.requests, self.queries = {}, {}, [], []
        self.url, self.retry_after = f"http://127.0.0.1:{self.server_port}", "0"
        self.hanging, self.closing = threading.Semaphore(0), threading.Event()
        self.environment = {
            "SPISEG_ARCHIVE": f"{self.url}/data",
            "SPISEG_EXAMPLES": f"{self.url}/data",
            "SPISEG_HEASARC": f"{self.url}/vo",
            "SPISEG_RESOLVER": f"{self.url}/sesame/",
        }
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        """A client that hangs up is no error."""

    def downloads(self, part=""):
        return [r for r in self.requests if r.method == "GET" and part in r.path]

    def answer(self, form):
        self.queries.append(query := form["QUERY"][0])
        if (form["REQUEST"], form["LANG"]) != (["doQuery"], ["ADQL"]) or not QUERY.fullmatch(query):
            return votable([], "ERROR")
        ra, dec, radius, start, stop = map(float, QUERY.fullmatch(query).groups())
        rows = [row for row in self.rows if start <= row["start_date"] <= stop]
        axes = SkyCoord(*([row[name] for row in rows] for name in ("ra", "dec")), unit="deg")
        near = np.flatnonzero(axes.separation(SkyCoord(ra, dec, unit="deg")).deg <= radius)
        limit = min(self.row_limit, int(form["MAXREC"][0]))
        return votable([rows[i] for i in near[:limit]], "OK", len(near) > limit, self.fields)


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def content(self, path):
        if path == "/vo/tap/sync":
            form = self.rfile.read(int(self.headers["Content-Length"])).decode()
            return self.server.answer(parse_qs(form))
        if path.startswith("/sesame/"):
            position = self.server.names.get(path.partition("?")[2])
            return (
                f"%J {position} = mock\n" if position else "#! *** Nothing found ***\n"
            ).encode()
        file = self.server.top / path.removeprefix("/data/")
        return file.read_bytes() if path.startswith("/data/") and file.is_file() else None

    def do_GET(self):
        server, path = self.server, unquote(self.path)
        first = int(re.sub(r"\D", "", self.headers.get("Range", "0")))
        server.requests.append(SimpleNamespace(method=self.command, path=path, first=first))
        due = [f for part, f in server.faults.items() if part in path and f]
        fault = due[0].pop(0) if due and self.command != "HEAD" else None
        body = self.content(path)
        if isinstance(fault, int) or body is None:
            status, body = fault or 404, PAGE
        elif fault == "page":
            status, body = 200, PAGE
        else:
            status, body = 206 if first else 200, body[first:]
        self.send_response(status)
        self.send_header("Content-Length", len(body))
        if status == 206:
            self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/*")
        if status in (429, 503):
            self.send_header("Retry-After", server.retry_after)
        self.end_headers()
        half = len(body) // 2
        if fault == "corrupt":
            body = body[:half] + bytes([body[half] ^ 1]) + body[half + 1 :]
        if self.command != "HEAD":
            self.wfile.write(body[:half] if fault in ("cut", "hang") else body)
        if fault == "hang":
            server.hanging.release()
            server.closing.wait(120)

    do_HEAD = do_POST = do_GET
