"""A PyTorch model as a client of fl-server. See docs/guide/python.md.

fl-server serve --min-clients 3 --rounds 10 --set lr=0.1
python trainer.py 1    # and 2 and 3, each in its own terminal
"""

import argparse
import logging

import torch
from torch import nn

import nfsa

StateDict = dict[str, torch.Tensor]


def make_net() -> nn.Module:
    return nn.Sequential(nn.Linear(2, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 2))


def make_data(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Stand in for a site's private data: is a point inside a circle?"""
    points = torch.randn(count, 2)
    return points, (points.norm(dim=1) < 1.2).long()


class Trainer:
    def __init__(self, site: int) -> None:
        torch.manual_seed(site)
        self.net = make_net()
        self.train_set, self.test_set = make_data(512), make_data(256)

    def get_parameters(self, config: nfsa.Config) -> StateDict:
        return dict(self.net.state_dict())

    def fit(self, state: StateDict, config: nfsa.Config) -> tuple[StateDict, int, dict[str, float]]:
        self.net.load_state_dict(state)
        self.net.train()
        torch.manual_seed(config["task-seed"])
        optimizer = torch.optim.SGD(self.net.parameters(), lr=float(config.get("lr", 0.1)))
        x, y = self.train_set
        for batch in torch.randperm(len(y)).split(32):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(self.net(x[batch]), y[batch])
            loss.backward()
            optimizer.step()
        return self.net.state_dict(), len(y), {"loss": loss.item()}

    def evaluate(
        self, state: StateDict, config: nfsa.Config
    ) -> tuple[float, int, dict[str, float]]:
        self.net.load_state_dict(state)
        self.net.eval()
        x, y = self.test_set
        with torch.no_grad():
            logits = self.net(x)
        accuracy = (logits.argmax(dim=1) == y).float().mean().item()
        return nn.functional.cross_entropy(logits, y).item(), len(y), {"accuracy": accuracy}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("site", type=int)
    parser.add_argument("--server", default="ws://127.0.0.1:8080")
    args = parser.parse_args()
    logging.basicConfig(level=logging.INFO)
    nfsa.join(Trainer(args.site), args.server, name=f"site-{args.site}", arrays="torch")
