#!/bin/sh
# trainer.sh STEM EXAMPLES is an --exec trainer whose update for round R is the file STEM.R.
while read -r request; do
	id=${request#*'"id":'} round=${request#*'"round":'} output=${request#*'"output":"'}
	case $request in
	*'"task":"fit"'*) cp "$1.${round%%,*}" "${output%%'"'*}" ;;
	esac
	printf '{"nfsa-reply":%d,"num-examples":%d,"metrics":{"loss":1}}\n' "${id%%,*}" "$2"
done
