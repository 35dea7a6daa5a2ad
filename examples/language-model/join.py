"""One site, as a client of nfsa serve. See docs/guide/language-models.md."""

import argparse
import logging

from finetune import Site

import nfsa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", help="from prepare.py")
parser.add_argument("site", type=int)
parser.add_argument("--text", default="", help="a UTF-8 file; by default, from Python's manual")
parser.add_argument("--server", default="ws://127.0.0.1:8080")
args = parser.parse_args()

logging.basicConfig()
logging.getLogger("nfsa").setLevel(logging.INFO)
site = Site(args.folder, args.site, args.text)
nfsa.join(site, args.server, name=f"site-{args.site}", arrays="torch")
