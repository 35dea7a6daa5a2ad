package study

const credit = `Figures with the source "paper" are from Yufei Zhou, "NFSA: Non-Forward Secure Aggregation with One Server ` +
	`via Two Layer Secret Sharing", CCS 2026, doi:10.1145/3830454.3832583, CC BY. They were taken in Python on an ` +
	`Intel Xeon Gold 6145, and include pickle and gzip.`

// printed holds the paper's tables 2 to 5, with its seconds as milliseconds. Its figures give no numbers.
var printed = map[trial]Values{
	sharing{true, 64, 5000, 50}:   {"user_ms": 1240, "user_mib": 2.24, "holder_ms": 22, "holder_mib": 0.090, "total_ms": 2530, "total_mib": 6.72},
	sharing{false, 64, 5000, 50}:  {"user_ms": 1510, "user_mib": 2.23, "holder_ms": 1, "holder_mib": 0.038, "total_ms": 1800, "total_mib": 4.15},
	sharing{true, 128, 5000, 50}:  {"user_ms": 1280, "user_mib": 4.20, "holder_ms": 216, "holder_mib": 0.168, "total_ms": 2640, "total_mib": 12.60},
	sharing{false, 128, 5000, 50}: {"user_ms": 1480, "user_mib": 4.19, "holder_ms": 8, "holder_mib": 0.085, "total_ms": 2170, "total_mib": 8.41},

	masking(usual(1<<18, 1)): {"user_ms": 7560, "user_mib": 1.67},
	masking(usual(1<<18, 2)): {"user_ms": 3900, "user_mib": 1.35},
	masking(usual(1<<18, 3)): {"user_ms": 2700, "user_mib": 1.25},
	masking(usual(1<<18, 4)): {"user_ms": 2030, "user_mib": 1.19},

	plaintext{Length: 1 << 18, Bits: 4, Packing: 32, DeltaBits: 10}: {"user_ms": 370, "encode_ms": 51.47, "user_mib": 0.21},
	plaintext{Length: 1 << 18, Bits: 8, Packing: 16, DeltaBits: 10}: {"user_ms": 600, "encode_ms": 59.03, "user_mib": 0.29},
	plaintext{Length: 1 << 18, Bits: 16, Packing: 8, DeltaBits: 10}: {"user_ms": 1120, "encode_ms": 66.73, "user_mib": 0.56},
	plaintext{Length: 1 << 18, Bits: 24, Packing: 5, DeltaBits: 10}: {"user_ms": 1790, "encode_ms": 67.66, "user_mib": 0.84},
	plaintext{Length: 1 << 18, Bits: 32, Packing: 4, DeltaBits: 10}: {"user_ms": 2090, "encode_ms": 80.20, "user_mib": 1.12},

	round{817_872, 1, 100}: {"user_ms": 26170, "user_mib": 5.76, "decryptor_ms": 650, "decryptor_mib": 19.25, "server_ms": 85590, "server_mib": 672.16},
	round{817_872, 2, 100}: {"user_ms": 12770, "user_mib": 4.98, "decryptor_ms": 540, "decryptor_mib": 0.19, "server_ms": 43540, "server_mib": 499.29},
	round{817_872, 3, 100}: {"user_ms": 8910, "user_mib": 4.71, "decryptor_ms": 540, "decryptor_mib": 0.19, "server_ms": 30840, "server_mib": 471.64},
	round{817_872, 4, 100}: {"user_ms": 6510, "user_mib": 4.57, "decryptor_ms": 540, "decryptor_mib": 0.19, "server_ms": 22510, "server_mib": 457.65},
}
