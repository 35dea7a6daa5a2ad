"""The built-in models in PyTorch. Copy this file to use a saved model: see docs/guide/models.md."""

from torch import Tensor, nn
from torch.nn.functional import max_pool2d, relu

VOCABULARY = "\n !\"&'(),-.0123456789:;>?ABCDEFGHIJKLMNOPQRSTUVWXYZ[]abcdefghijklmnopqrstuvwxyz}"


def scale(images: Tensor) -> Tensor:
    """Turn uint8 images (N, C, H, W) into inputs. Handwriting has 0 as its background."""
    return images / 255 if images.shape[1] == 1 else (images / 255 - 0.5) / 0.25


class CNN(nn.Module):
    def __init__(
        self, classes: int = 10, channels: int = 1, height: int = 28, width: int = 28
    ) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(channels, 8, 3)
        self.conv2 = nn.Conv2d(8, 4, 3)
        self.fc1 = nn.Linear(4 * (height // 2 - 2) * (width // 2 - 2), 32)
        self.fc2 = nn.Linear(32, classes)

    def forward(self, x: Tensor) -> Tensor:
        x = max_pool2d(relu(self.conv2(relu(self.conv1(x)))), 2)
        logits: Tensor = self.fc2(relu(self.fc1(x.flatten(1))))
        return logits


class LeNet5(nn.Module):
    def __init__(
        self, classes: int = 10, channels: int = 3, height: int = 32, width: int = 32
    ) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(channels, 6, 5)
        self.conv2 = nn.Conv2d(6, 16, 5)
        self.fc1 = nn.Linear(16 * (height // 4 - 3) * (width // 4 - 3), 120)
        self.fc2 = nn.Linear(120, 84)
        self.fc3 = nn.Linear(84, classes)

    def forward(self, x: Tensor) -> Tensor:
        x = max_pool2d(relu(self.conv1(x)), 2)
        x = max_pool2d(relu(self.conv2(x)), 2)
        logits: Tensor = self.fc3(relu(self.fc2(relu(self.fc1(x.flatten(1))))))
        return logits


class BasicBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential()
        if stride > 1:
            self.downsample.extend(
                [nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)]
            )

    def forward(self, x: Tensor) -> Tensor:
        return relu(self.bn2(self.conv2(relu(self.bn1(self.conv1(x))))) + self.downsample(x))


class ResNet20(nn.Module):
    def __init__(self, classes: int = 10, channels: int = 3) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(channels, 16, 3, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(16)
        self.layer1 = nn.Sequential(BasicBlock(16, 16), BasicBlock(16, 16), BasicBlock(16, 16))
        self.layer2 = nn.Sequential(BasicBlock(16, 32), BasicBlock(32, 32), BasicBlock(32, 32))
        self.layer3 = nn.Sequential(BasicBlock(32, 64), BasicBlock(64, 64), BasicBlock(64, 64))
        self.fc = nn.Linear(64, classes)

    def forward(self, x: Tensor) -> Tensor:
        x = self.layer3(self.layer2(self.layer1(relu(self.bn1(self.conv1(x))))))
        logits: Tensor = self.fc(x.mean((2, 3)))
        return logits


class LSTM(nn.Module):
    """Takes indexes into VOCABULARY (N, T), and gives the next character's logits (N, T, 80)."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(len(VOCABULARY), 8)
        self.lstm = nn.LSTM(8, 256, num_layers=2, batch_first=True)
        self.output = nn.Linear(256, len(VOCABULARY))

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.output(self.lstm(self.embedding(x))[0])
        return logits


MODELS: dict[str, type[nn.Module]] = {
    "cnn": CNN,
    "lenet5": LeNet5,
    "resnet20": ResNet20,
    "lstm": LSTM,
}
