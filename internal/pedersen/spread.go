package pedersen

import (
	"runtime"
	"sync"
)

// spread shares the jobs 0 to count-1 among a worker for each processor, and waits for them. A worker must drain its channel.
func spread(count int, worker func(jobs <-chan int)) {
	jobs := make(chan int, count)
	for job := range count {
		jobs <- job
	}
	close(jobs)
	var others sync.WaitGroup
	for range min(count, runtime.GOMAXPROCS(0)) - 1 {
		others.Go(func() { worker(jobs) })
	}
	worker(jobs)
	others.Wait()
}
