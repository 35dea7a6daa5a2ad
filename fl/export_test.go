package fl

// CharteredStep lets a test's cheating server take the honest step, before it strays from it.
var CharteredStep = charteredStep
