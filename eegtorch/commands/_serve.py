"""Answer requests for predictions over HTTP, by the Open Inference Protocol (KServe v2).

usage: eegtorch serve model=DIR [port=8000] [key=value ...]

POST a raw signal to /v2/models/eegtorch/infer, and get the probabilities that predict gives. The
address is printed once the model is warmed up. Ctrl-C or SIGTERM stops the server, after it has
answered the requests that it has accepted.

settings:
  port=0                pick a free port
  host=ADDRESS          listen beyond this machine; it needs a token
  token=TEXT            demand it of clients; safer as the environment variable EEGTORCH_TOKEN
  calibrate=false       do not align the model to each request's windows
  calibrate_on=PATH     align it once, on these recordings
  device=cpu            do not use a GPU
  max_request_mb= max_windows= max_queue= store_mb= timeout=   the limits

examples:
  eegtorch serve model=run/model
  eegtorch serve model=run/model port=0 calibrate_on=warm-up.edf read.unit=uV
"""

from eegtorch.commands._shared import Config


def _announce(url: str) -> None:
    print(f"Ready at {url}", flush=True)


def run(config: Config) -> int:
    from eegtorch.workflows import serve

    config.call(serve, config["saved_model"], on_ready=_announce)
    return 0
