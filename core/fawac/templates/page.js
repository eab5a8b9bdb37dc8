// Shows each time in the reader's own time zone.
"use strict";

const LOCAL_TIME = new Intl.DateTimeFormat(undefined, {
  year: "numeric", month: "short", day: "numeric",
  hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23", timeZoneName: "short",
});

function showLocalTimes(root) {
  for (const time of root.querySelectorAll("time[datetime]")) {
    time.textContent = LOCAL_TIME.format(new Date(time.dateTime));
  }
}

showLocalTimes(document);
