package datasets_test

import (
	"crypto/sha256"
	"fmt"
	"math"
	"reflect"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
)

func TestPartitionsNeitherLoseNorRepeatAnImage(t *testing.T) {
	dir := idxFiles.write(t)
	wantTrain, wantTest := census(scribbles(6, 600, 10)), census(scribbles(7, 100, 10))
	for _, clients := range []int{1, 7, 60, 599, 600} {
		for _, o := range []datasets.Options{
			{Partition: datasets.IID}, {Partition: datasets.Dirichlet},
			{Partition: datasets.Dirichlet, Alpha: 0.001}, {Partition: datasets.Dirichlet, Alpha: 1e6},
		} {
			o.Clients, o.Seed = clients, uint64(clients)
			d, err := datasets.Load(dir, o)
			must(t, err)
			train, test := sets(d)
			if len(d.Shards) != clients || !slices.Equal(census(train...), wantTrain) || !slices.Equal(census(test...), wantTest) {
				t.Errorf("%+v: the shards are not the files' images", o)
			}
			for _, s := range train {
				if n := s.Len(); n < min(10, 600/clients) || o.Partition == datasets.IID && math.Abs(float64(n)-600/float64(clients)) >= 1 {
					t.Errorf("%+v: a client has %d images", o, n)
				}
			}
		}
	}
}

// A class's shares p under Dirichlet(alpha) over n clients have
// E[sum of p^2] = (alpha+1) / (n*alpha+1).
func TestDirichletHasItsSecondMoment(t *testing.T) {
	const clients, classes, perClass, seeds = 5, 100, 100, 5
	dir := idxPair("train", scribbles(1, classes*perClass, classes)).with(idxPair("test", scribbles(2, 10, 10))).write(t)
	for _, alpha := range []float64{0.1, 1, 10} {
		got := 0.0
		for seed := range uint64(seeds) {
			d, err := datasets.Load(dir, datasets.Options{Clients: clients, Partition: datasets.Dirichlet, Alpha: alpha, Seed: seed})
			must(t, err)
			for _, shard := range d.Shards {
				var shares [classes]float64
				for _, label := range shard.Train.Labels {
					shares[label] += 1.0 / perClass
				}
				for _, p := range shares {
					got += p * p / (classes * seeds)
				}
			}
		}
		if want := (alpha + 1) / (clients*alpha + 1); math.Abs(got/want-1) > 0.05 {
			t.Errorf("alpha %g: got %.3f, want %.3f", alpha, got, want)
		}
	}
}

func TestTheSeedMovesImagesButNotTheHeldOutSet(t *testing.T) {
	f := idxPair("train", scribbles(1, 500, 5))
	trainA, testA := sets(f.load(t, datasets.Options{Seed: 1}))
	trainB, testB := sets(f.load(t, datasets.Options{Seed: 2}))
	if reflect.DeepEqual(trainA, trainB) {
		t.Error("two seeds gave one partition")
	}
	if held := census(testA...); len(held) != 50 || !slices.Equal(held, census(testB...)) || held[0][0] != 0 || held[49][0] != 4 {
		t.Error("the held-out images are not one tenth, from all classes, whatever the seed")
	}
	if !slices.Equal(census(append(trainA, testA...)...), census(scribbles(1, 500, 5))) {
		t.Error("training and test images are not the file's")
	}
}

func TestEveryWayToLoadAgrees(t *testing.T) {
	for name, f := range everyFormat {
		dir := f.write(t)
		options := []datasets.Options{{}, {Clients: 2}}
		if name != "text" && name != "LEAF text" {
			options = append(options, datasets.Options{Clients: 3, Partition: datasets.Dirichlet, Seed: 9, Classes: 12})
		}
		for _, o := range options {
			all, err := datasets.Load(dir, o)
			must(t, err)
			for k := range all.Shards {
				one, err := datasets.LoadShard(dir, k, o)
				must(t, err)
				wantSameData(t, one, &datasets.Dataset{Schema: all.Schema, Shards: all.Shards[k : k+1]})
			}
			if schema, err := datasets.ReadSchema(dir, o); err != nil || schema != all.Schema {
				t.Errorf("%s: ReadSchema gives %v, %v; Load gives %v", name, schema, err, all.Schema)
			}
			whole, err := datasets.LoadWhole(dir, datasets.Options{})
			must(t, err)
			train, test := whole.Shards[0].Train.Len(), whole.Shards[0].Test.Len()
			for _, shard := range all.Shards {
				train, test = train-shard.Train.Len(), test-shard.Test.Len()
			}
			if train != 0 || test != 0 {
				t.Errorf("%s: LoadWhole differs from Load by %d and %d samples", name, train, test)
			}
		}
	}
}

// Clients of different releases cut their shards from one folder, so a
// partition is as fixed as a file format.
func TestPartitionsNeverChange(t *testing.T) {
	for partition, want := range map[datasets.Partition]string{datasets.IID: "f2f0456a042a5c24", datasets.Dirichlet: "c1de6341e3ca4299"} {
		sum := sha256.New()
		fmt.Fprint(sum, idxPair("train", scribbles(1, 500, 5)).load(t, datasets.Options{Partition: partition, Seed: 1}).Shards)
		if got := fmt.Sprintf("%.8x", sum.Sum(nil)); got != want {
			t.Errorf("%s: got %s, want %s", partition, got, want)
		}
	}
}
