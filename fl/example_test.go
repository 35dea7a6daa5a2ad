package fl_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net"
	"sync"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A clinic's model is one number: the mean age of its patients.
type clinic []float64

func (ages clinic) Fit(context.Context, fl.Task) (fl.Update, error) {
	var mean float64
	for _, age := range ages {
		mean += age / float64(len(ages))
	}
	return fl.Update{Parameters: fl.Parameters{tensor.New("age", nil, []float64{mean})}, NumExamples: len(ages)}, nil
}

func (ages clinic) Evaluate(_ context.Context, task fl.Task) (fl.Evaluation, error) {
	mean, err := tensor.Values[float64](task.Parameters[0])
	if err != nil {
		return fl.Evaluation{}, err
	}
	var loss float64
	for _, age := range ages {
		loss += (age - mean[0]) * (age - mean[0]) / float64(len(ages))
	}
	return fl.Evaluation{NumExamples: len(ages), Metrics: fl.Metrics{"loss": loss}}, nil
}

// Three clinics find the mean and the variance of their patients' ages. The server learns neither
// for any one clinic, nor how many patients it has.
func Example() {
	ctx, quiet := context.Background(), slog.New(slog.DiscardHandler)
	server, err := fl.NewServer(fl.ServerConfig{
		Rounds:      1,
		Parameters:  fl.Parameters{tensor.Zeros("age", tensor.Float64, nil)},
		Aggregation: fl.NFSA{Decryptors: 3},
		MinClients:  3,
		Logger:      quiet,
		OnRound:     func(r fl.Report) { fmt.Printf("%d patients, variance %.1f\n", r.NumExamples, *r.Loss) },
	})
	if err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}

	var clients sync.WaitGroup
	defer clients.Wait()
	for _, ages := range []clinic{{30, 50}, {20, 40, 60}, {70}} {
		clients.Go(func() {
			if err := fl.Join(ctx, ages, fl.NodeConfig{Server: listener.Addr().String(), Logger: quiet}); err != nil {
				log.Fatal(err)
			}
		})
	}

	model, err := server.Run(ctx, listener)
	if err != nil {
		log.Fatal(err)
	}
	mean, _ := tensor.Values[float64](model[0])
	fmt.Printf("mean %.1f\n", mean[0])
	// Output:
	// 6 patients, variance 291.7
	// mean 45.0
}
