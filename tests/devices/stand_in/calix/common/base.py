class StatefulConnection:
    def __init__(self, connection):
        self.connection = connection


class WriteRecordingPlaybackProgramBuilder:
    written = None

    def done(self):
        return None, self.written
