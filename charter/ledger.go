package charter

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/nfsa-fl/nfsa/privacy"
)

// ErrLedger is wrapped by the errors of a ledger that cannot be read or written. The node must
// stop, and should tell the server no more than this error's own text.
var ErrLedger = errors.New("its ledger failed")

const ledgerFormat = "nfsa-ledger"

// The columns of a ledger. Each has a mark for each kind of turn.
const (
	uploads = iota
	answers
)

// A mark is the last round that a node has spent on one kind of thing. Rounds only go forward, so
// that is all it needs to do nothing twice.
type mark struct {
	round, count int
	request      [sha256.Size]byte // the one that it answered, and may answer again; of an upload, see [Offer.sequel]
}

// A ledger is a node's durable record of the rounds that it has spent.
type ledger struct {
	owner string // the lines that say whose it is
	save  func(text string) error

	mu      sync.Mutex
	marks   [2][3]mark
	account privacy.Account // of the uploads that had noise
	err     error           // once a write has failed
}

var markNames = [2][3]string{uploads: {"fit-uploads", "evaluate-uploads", "survey-uploads"}, answers: {"fit-answers", "evaluate-answers", "survey-answers"}}

func (l *ledger) text() string {
	text := fmt.Sprintf("%s v%d\n%s", ledgerFormat, version, l.owner)
	for column, names := range markNames {
		for kind, name := range names {
			m := l.marks[column][kind]
			if kind == surveying && m.count == 0 {
				continue
			}
			text += fmt.Sprintf("%s %d last-round %d", name, m.count, m.round)
			if column == answers || kind == surveying {
				text += fmt.Sprintf(" request %x", m.request)
			}
			text += "\n"
		}
	}
	text += l.account.Lines()
	return text + fmt.Sprintf("checksum %x\n", sha256.Sum256([]byte(text)))
}

// read takes the marks from text, which must be exactly what they would be written as.
func (l *ledger) read(text string) error {
	if format, _, _ := strings.Cut(text, "\n"); strings.HasPrefix(format, ledgerFormat+" v") && format != fmt.Sprintf("%s v%d", ledgerFormat, version) {
		return fmt.Errorf("it is %.30q, and this nfsa reads version %d: upgrade nfsa", format, version)
	}
	for column, names := range markNames {
		for kind, name := range names {
			m := &l.marks[column][kind]
			_, line, _ := strings.Cut(text, "\n"+name+" ")
			var request []byte
			_, _ = fmt.Sscanf(line, "%d last-round %d request %x", &m.count, &m.round, &request) // the comparison below finds any fault
			copy(m.request[:], request)
		}
	}
	l.account = privacy.ReadAccount(text)
	if strings.TrimSpace(text) != strings.TrimSpace(l.text()) {
		return errors.New("it is damaged, or another node's. Without it this node could take part in a round twice, " +
			"so do not delete it or go back to a copy: go on under a new charter")
	}
	return nil
}

// allows needs l.mu.
func (l *ledger) allows(column int, t turn, request [sha256.Size]byte) error {
	if l.err != nil {
		return l.err
	}
	marks, kind := l.marks[column], t.kind()
	if survey := marks[surveying]; column == uploads && kind == training && (t.round < survey.round || t.round == survey.round && request != survey.request) {
		return breach("rounds", "this site has sent its peaks in a survey of round %d. It sends no peaks again, and no other task's update, before round %d", survey.round, survey.round+1)
	}
	if kind == surveying && t.round <= marks[training].round {
		kind = training // which may have had its peaks
	}
	if last := marks[kind].round; t.round <= last {
		did := [...]string{uploads: "taken part in", answers: "answered for"}[column]
		task := [...]string{training: "training", evaluation: "evaluation", surveying: "survey"}[kind]
		return breach("rounds", "this is round %d, and this node's ledger says that it has %s the %s of round %d. "+
			"Each round is played once: resume the run, or start a new study under a new charter", t.round, did, task, last)
	}
	return nil
}

// checkUpload is spend without the record. sum is as there.
func (l *ledger) checkUpload(t turn, sequel [sha256.Size]byte, sum *privacy.Layout) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, err := l.afford(sum)
	return cmp.Or(l.allows(uploads, t, sequel), err)
}

// spend returns nil only once the turn is on record for good. It allows an answer to the last
// request again. sum is the layout of an upload that has noise, and otherwise nil.
func (l *ledger) spend(column int, t turn, request [sha256.Size]byte, sum *privacy.Layout) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	m := &l.marks[column][t.kind()]
	if column == answers && m.round == t.round && m.request == request {
		return l.err
	}
	account, err := l.afford(sum)
	if err := cmp.Or(l.allows(column, t, request), err); err != nil {
		return err
	}
	*m, l.account = mark{round: t.round, count: m.count + 1, request: request}, account
	return l.write()
}

func (l *ledger) write() error {
	if err := l.save(l.text()); err != nil {
		l.err = fmt.Errorf("%w: %w", ErrLedger, err)
	}
	return l.err
}
