package fl_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A member is a node that exists only as its keys.
type member struct {
	identity  ed25519.PrivateKey
	masker    *secagg.Client
	decryptor secagg.PublicKey
}

func members(n int) (all []member) {
	for range n {
		_, identity, _ := ed25519.GenerateKey(nil)
		all = append(all, member{identity, must(secagg.NewClient()), must(secagg.NewDecryptor()).PublicKey()})
	}
	return all
}

func rosterOf(role fl.Role, all []member) *fl.Roster {
	var text strings.Builder
	for i, m := range all {
		fmt.Fprintln(&text, role, fmt.Sprint("m", i), rosterKey(m.identity))
	}
	return must(fl.ParseRoster(text.String()))
}

// offer returns a task whose committee has the given keys, each vouched for by a signer.
func offer(signers []member, keys []secagg.PublicKey, settings stage.Settings) wire.Task {
	server := must(stage.NewServer(stage.Attempt{
		Run: "run", Round: 1, Model: zeros(5), ModelHash: taskHash(zeros(5), nil), Clients: 3, Committee: keys, Settings: settings,
	}))
	task := wire.Task{Round: 1, TimeoutMillis: patience.Milliseconds(), Aggregation: "nfsa", Offer: server.Offer()}
	for _, m := range signers {
		task.Committee = append(task.Committee, wire.SignKey(m.identity, wire.RoleDecryptor, m.decryptor).Credential...)
	}
	return task
}

func honestOffer(committee []member, settings stage.Settings) wire.Task {
	var keys []secagg.PublicKey
	for _, m := range committee {
		keys = append(keys, m.decryptor)
	}
	return offer(committee, keys, settings)
}

func TestClientRefusesAWeakenedRound(t *testing.T) {
	t.Parallel()
	pinned, own := members(5), members(1)[0]
	twin := member{identity: pinned[0].identity, decryptor: own.decryptor}
	substituted := []secagg.PublicKey{own.decryptor, pinned[1].decryptor, pinned[2].decryptor}
	three := stage.Settings{Threshold: 3}
	changed := func(change func(*wire.Task)) wire.Task {
		task := honestOffer(pinned, three)
		change(&task)
		return task
	}

	s := newImpostor(t)
	fits := make(chan bool, 20)
	join(t, stepper(1).before(func(context.Context, fl.Task) { fits <- true }),
		fl.NodeConfig{Server: s.url, Roster: rosterOf(fl.RoleDecryptor, pinned), MinSurvivors: 3})
	client, model := s.welcome(), must(tensor.Encode(zeros(5), nil))
	for reason, task := range map[string]wire.Task{
		`key 1 was not signed by "m0"`:   offer(pinned[:3], substituted, three),
		"key 3 belongs to no decryptor":  honestOffer([]member{pinned[0], pinned[1], own}, three),
		`"m0" appears twice`:             honestOffer([]member{pinned[0], pinned[1], twin}, three),
		"0 bytes of credentials":         changed(func(task *wire.Task) { task.Committee = nil }),
		"its threshold is 2":             honestOffer(pinned[:3], stage.Settings{Threshold: 2}),
		"it allows a sum of 2 survivors": honestOffer(pinned, stage.Settings{MinSurvivors: 2}),
		"only with --allow-plain":        changed(func(task *wire.Task) { task.Aggregation = "none" }),
		"does not know the aggregation":  changed(func(task *wire.Task) { task.Aggregation = "rot13" }),
		"label is for another":           changed(func(task *wire.Task) { task.Config = []byte(`{"lr":0}`) }),
		"for another task":               changed(func(task *wire.Task) { task.Round = 2 }),
	} {
		client.send(wire.KindFit, 1, task, model...)
		wantText(t, client.reason(wire.KindDecline), reason)
	}
	private := fl.Parameters{tensor.New("w", []int{5}, []float32{1, 0, 0, 0, 0})}
	client.send(wire.KindFit, 1, honestOffer(pinned, three), must(tensor.Encode(private, nil))...)
	wantText(t, client.reason(wire.KindDecline), "for another model")
	if len(fits) > 0 {
		t.Error("the client trained for a round that it refused")
	}

	client.send(wire.KindFit, 2, honestOffer(pinned, three), model...)
	var header map[string]any
	if client.expect(wire.KindUpload, &header); header["num_examples"] != nil || header["metrics"] != nil {
		t.Errorf("the header of a masked upload is %v", header)
	}
}

func TestClientThatHasTrainedSendsNoFirstModel(t *testing.T) {
	t.Parallel()
	s := newImpostor(t)
	join(t, initializer{stepper(1), zeros(5)}, fl.NodeConfig{Server: s.url})
	client, task := s.welcome(), honestOffer(members(3), stage.Settings{})
	client.send(wire.KindInit, 1, task)
	client.expect(wire.KindUpload, nil)
	client.send(wire.KindFit, 2, task, must(tensor.Encode(zeros(5), nil))...)
	client.expect(wire.KindUpload, nil)
	client.send(wire.KindInit, 3, task)
	wantText(t, client.reason(wire.KindDecline), "has trained already")
}

func TestDecryptorRefusesADangerousRequest(t *testing.T) {
	t.Parallel()
	clients, outsider := members(5), members(1)[0]
	s := newImpostor(t)
	decrypt(t, fl.NodeConfig{Server: s.url, Roster: rosterOf(fl.RoleClient, clients), MinSurvivors: 3})
	decryptor := s.welcome()
	params := must(secagg.Plan(secagg.Config{Length: 1, Clients: 5, Decryptors: 1, MinSurvivors: 2}))
	round := must(secagg.NewRound(params, []secagg.PublicKey{secagg.PublicKey(decryptor.hello.Decryptor.Key)}, [32]byte{}))

	uploads := map[*secagg.Client][]byte{}
	ask := func(survivors ...member) {
		server := must(secagg.NewServer(round))
		for _, m := range survivors {
			if uploads[m.masker] == nil {
				uploads[m.masker] = must(m.masker.Mask(nil, round, []int32{1}))
			}
			if err := server.Add(uploads[m.masker]); err != nil {
				t.Fatal(err)
			}
		}
		body := [][]byte{must(server.Request())}
		for _, key := range server.Survivors() {
			m := survivors[slices.IndexFunc(survivors, func(m member) bool { return m.masker.PublicKey() == key })]
			body = append(body, wire.SignKey(m.identity, wire.RoleClient, key).Credential)
		}
		decryptor.send(wire.KindUnmask, 1, wire.Unmask{TimeoutMillis: patience.Milliseconds(), Credentials: len(survivors)}, body...)
	}

	ask(clients[:2]...)
	wantText(t, decryptor.reason(wire.KindDecline), "has 2 survivors", "no less than 3")
	ask(clients[0], clients[1], outsider)
	wantText(t, decryptor.reason(wire.KindDecline), "belongs to no client on the roster")
	ask(clients[0], clients[1], member{identity: clients[1].identity, masker: outsider.masker})
	wantText(t, decryptor.reason(wire.KindDecline), `"m1" appears twice`)

	ask(clients[:4]...)
	_, answer := decryptor.expect(wire.KindAnswer, nil)
	// The record of answers outlasts the connection.
	decryptor.conn.Close()
	decryptor = s.welcome()
	ask(clients[:3]...)
	wantText(t, decryptor.reason(wire.KindDecline), "another survivor set")
	ask(clients[:4]...)
	if _, again := decryptor.expect(wire.KindAnswer, nil); !slices.Equal(answer, again) {
		t.Error("the same set got another answer")
	}
}
